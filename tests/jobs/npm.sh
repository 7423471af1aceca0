#!/bin/sh
# npm installs two archives in a new project, and runs a script there.
set -eu
export npm_config_offline=true npm_config_update_notifier=false npm_config_audit=false npm_config_fund=false
cat >package.json <<'END'
{"scripts": {"count": "node --print \"Object.keys(require('rxjs')).length\""}}
END
npm install ./tslib.tar ./rxjs.tar
npm run count
