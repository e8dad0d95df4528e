"""What kind of study the data are. These are values, which `_attendance` reads from the rows."""
