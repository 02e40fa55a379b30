"""The Lightning side: behavior heads, their data, the RIS callback and the fitted Q function."""
