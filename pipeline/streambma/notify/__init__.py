"""Alerts to people, through a webhook."""
