"""A folder of logs, such as a logger's SD card: its sessions, their replay and their overview."""
