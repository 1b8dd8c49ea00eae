//! A real producer against a real collector.
