# @package _global_
out: null
hydra:
  help:
    template: |
      ${hydra.help.header}

      Choose from these groups with group=option:
      $APP_CONFIG_GROUPS
      Set any of these with key=value; docs/configuration.md explains each:

      $CONFIG
      Add -m and a list such as seed=0,1,2 for a sweep. --hydra-help shows Hydra's own flags.
