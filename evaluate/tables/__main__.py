from evaluate.tables.pages import rewrite_tables

rewrite_tables()
