const globals = require('globals');

module.exports = [
  require('@eslint/js').configs.recommended,
  { languageOptions: { sourceType: 'commonjs', globals: globals.node } },
  { files: ['src/inspect/ui/page/*.js'], languageOptions: { sourceType: 'module', globals: globals.browser } },
];
