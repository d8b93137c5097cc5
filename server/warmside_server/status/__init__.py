"""What a server tells of itself and of the fleet: health, metrics, alerts and the status page."""
