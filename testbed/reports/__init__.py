"""What the user sees: terminal views, the live plot and the HTML report."""
