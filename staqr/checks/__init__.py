"""Warnings about a calibrated fit."""
