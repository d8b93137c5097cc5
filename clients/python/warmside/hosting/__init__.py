"""What server and sidecar share as processes. It needs one of their extras, and the client never imports it."""
