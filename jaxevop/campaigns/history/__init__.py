"""What has happened in a campaign, and how that is stored."""
