"""The plants and problems that come with the library."""
