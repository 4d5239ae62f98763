"""HEPData records: parsing their two formats, understanding their tables, and writing one."""
