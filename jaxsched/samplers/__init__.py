"""Every way to find schedules, behind one interface."""
