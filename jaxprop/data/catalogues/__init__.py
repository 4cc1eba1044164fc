"""Reading pulsars."""
