//! Programs for Node.

use super::{BARE, Need, Program};

pub const ESLINT: Program = Program {
    name: "eslint",
    about: "ESLint checks a part of RxJS",
    needs: &[Need::NodePrograms],
    setup: r#"ln -s "$MODULES" . && cp -r "$JOBS/node/eslint.config.cjs" "$MODULES/rxjs/dist/cjs/internal/observable" ."#,
    line: "eslint observable",
    ..BARE
};
pub const JEST: Program = Program {
    name: "jest",
    about: "Jest transforms and runs tests of RxJS",
    needs: &[Need::NodePrograms],
    setup: r#"ln -s "$MODULES" . && cp "$JOBS/node/streams.test.cjs" ."#,
    line: "jest --config {} --cacheDirectory cache --testRegex test.cjs",
    masks: &[
        r"(?m)keeps its order(| \(\d+ m?s\))$",
        r"(?m)test\.cjs(| \([\d.]+ s\))$",
        r"Time: +(.*)",
    ],
};
pub const NPM: Program = Program {
    name: "npm",
    about: "npm installs RxJS from archives, and runs a script",
    needs: &[Need::NodePrograms],
    setup: r#"for name in rxjs tslib; do tar --create --file $name.tar --directory "$MODULES" $name; done"#,
    line: "$JOBS/npm.sh",
    masks: &[r"packages in (\w+)"],
};
pub const TSC: Program = Program {
    name: "tsc",
    about: "TypeScript checks RxJS",
    needs: &[Need::NodePrograms],
    line: "node $MODULES/typescript/bin/tsc --noEmit --strict --skipLibCheck --target es2018 \
        --moduleResolution node $MODULES/rxjs/src/index.ts",
    ..BARE
};
pub const WEBPACK: Program = Program {
    name: "webpack",
    about: "webpack bundles and minifies a part of RxJS",
    needs: &[Need::NodePrograms],
    line: "$JOBS/webpack.sh",
    ..BARE
};
pub const NODE_TEST: Program = Program {
    name: "node-test",
    about: "Node's test runner starts a process for each of four files",
    needs: &[Need::NodePrograms],
    line: "$JOBS/node-test.sh",
    ..BARE
};
