"""False alarms, coverage and power of every test and interval, on many kinds of rows."""
