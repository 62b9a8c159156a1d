"""Reading and writing what people hand to a real campaign: sheets and settings files."""
