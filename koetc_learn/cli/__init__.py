"""The Hydra entry points behind the `koetc` command."""
