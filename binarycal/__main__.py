from binarycal._cli.main import main

raise SystemExit(main())
