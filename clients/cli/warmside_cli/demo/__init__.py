"""The demo: two hosts on this machine."""
