"""Conversations that can be saved and forked."""
