"""The arrays that learners see, the divergences, the Riesz risk, and its solvers and bases."""
