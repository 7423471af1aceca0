// The recommended rules, as warnings, so that findings are output and not failure.
const names = Object.keys(require('@eslint/js').configs.recommended.rules);

module.exports = [
  { rules: Object.fromEntries(names.map((name) => [name, 'warn'])), languageOptions: { sourceType: 'commonjs' } },
];
