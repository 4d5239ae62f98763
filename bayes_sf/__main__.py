"""``python -m bayes_sf`` is ``bayes-sf``."""

from bayes_sf.cli import main

raise SystemExit(main())
