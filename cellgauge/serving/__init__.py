"""Running a bundle on live samples."""
