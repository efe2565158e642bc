"""python -m fe_refuge, the same as fe-refuge."""

from fe_refuge.cli.main import main

raise SystemExit(main())
