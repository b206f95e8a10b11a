"""Reading and writing: instance files, tables, exports."""
