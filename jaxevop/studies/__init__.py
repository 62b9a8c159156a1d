"""Many simulated campaigns: chunks, devices, statistics and what is built on them."""
