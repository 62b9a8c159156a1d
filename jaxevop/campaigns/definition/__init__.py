"""What a campaign is asked to do: its inputs, responses, limits and algorithm."""
