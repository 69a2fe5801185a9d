"""Brings any table to the standard columns: their names, numbers, units, frames and track ids."""
