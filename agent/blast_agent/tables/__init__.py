"""Delimited text as controllers, spreadsheets and scripts save it. Logs and text frames are both read with this."""
