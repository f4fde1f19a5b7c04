# Writes the R files that test_r_files.py reads. Run it in this folder.
visits <- data.frame(
  arm = factor(c("drug", "placebo", NA), levels = c("placebo", "drug", "unused")),
  grade = ordered(c("low", "high", "low"), levels = c("low", "high")),
  day = as.Date(c("2020-02-29", NA, "1890-01-01")),
  moment = as.POSIXct(c("2020-07-01 23:30:00", NA, "2020-01-01 00:00:01"), tz = "Europe/Paris"),
  stay = as.difftime(c(1.5, NA, -2), units = "weeks"),
  count = c(1L, NA, 3L),
  smoker = c(TRUE, FALSE, TRUE),
  town = c("Z\u00fcrich", NA, iconv("S\u00e3o Paulo", "UTF-8", "latin1")),
  row.names = c("ann", "bob", "cy")
)
visits$sex <- structure(
  c(1, 2, 9), labels = c(Male = 1, Female = 2), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
visits$scaled <- scale(c(1, 2, 3))
visits$y <- survival::Surv(c(5, 6, 7), c(1, 0, 1))
visits$notes <- list(1, "a", NULL)
saveRDS(visits, "visits.rds")
doses <- data.frame(id = 1:3, dose = c(0.5, 1, 2))
costs <- data.frame(cost = c(10, 20))
model <- lm(dose ~ id, doses)
save(doses, costs, model, file = "workspace.RData", compress = "xz")
