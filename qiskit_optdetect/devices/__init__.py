"""What a backend is, its noise, and what runs circuits on it. Only here are vendors known."""
