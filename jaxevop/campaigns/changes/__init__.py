"""What people can do to a record: tell results, import earlier runs, amend the settings."""
