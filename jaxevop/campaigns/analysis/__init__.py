"""What a record's readings show, whichever algorithm asked for them."""
