"""Other libraries' answers. The draws of the slow ones are kept in `draws`."""
