"""Plants that users bring as simulators of their own: functions, python-control systems and MuJoCo models."""
