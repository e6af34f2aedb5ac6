"""The linear system of a Newton step."""
