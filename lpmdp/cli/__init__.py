"""The `lpmdp` command. Modules here import the numerical code only when a command runs."""
