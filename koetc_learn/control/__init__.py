"""The controller: design, trigger and hold, runtime, storage and export."""
