"""Filters, smoothers and the score: pure steps, thin scans above them, and the plan."""
