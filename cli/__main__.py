from safedmd.cli.main import main

raise SystemExit(main())
