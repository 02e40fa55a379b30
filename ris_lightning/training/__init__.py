"""The Lightning side: behavior heads, their data and the RIS callback."""
