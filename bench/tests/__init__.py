"""Tests of the arithmetic behind the published figures."""
