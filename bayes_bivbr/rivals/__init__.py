"""The forecasts that members are compared with: EMOS, its copulas and kriging."""
