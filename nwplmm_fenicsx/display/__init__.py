"""Internal. Everything that people look at: the console, exports, pictures and the report.

tables.py builds the tables, messages.py and notices.py hold the sentences, and formatting.py
writes the numbers. The console, the report and notebooks all use these, and only lay them out.
"""
