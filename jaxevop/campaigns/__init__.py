"""Campaigns on a real process: ask and tell in the user's own units, with sheets and a record."""
