"""The one view of a build and of an incident. `history`, reports, the page, trends and packs all draw on `Records`."""
