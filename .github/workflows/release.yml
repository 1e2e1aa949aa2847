name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/ci.yml

  # Both registries must first be told to trust this workflow; it holds no token.
  # Nothing is published until both dry runs have passed. If a registry fails after that, run the
  # job again: it skips the registry that has the release.
  publish:
    needs: test
    runs-on: ubuntu-latest
    permissions:
      contents: read
      id-token: write
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 24
      - name: The tag names the version
        run: test "$GITHUB_REF_NAME" = "v$(node -p 'require("./package.json").version')"
      # npm's provenance needs `repository`. JSR needs a clean checkout, so the edit is undone.
      - name: Pack
        run: |
          npm install --no-package-lock
          npm pkg set repository.type=git "repository.url=git+$GITHUB_SERVER_URL/$GITHUB_REPOSITORY.git"
          npm pack --pack-destination "$RUNNER_TEMP"
          git checkout package.json
          echo "TARBALL=$(ls "$RUNNER_TEMP"/*.tgz)" >> "$GITHUB_ENV"
      - name: Find out whether npm has this very tarball
        run: |
          published=$(npm view "@msgpipe/msgpipe@${GITHUB_REF_NAME#v}" dist.shasum || true)
          if [ "$published" = "$(sha1sum "$TARBALL" | cut -d ' ' -f 1)" ]; then
            echo "ON_NPM=true" >> "$GITHUB_ENV"
          fi
      - name: Dry run for npm
        run: test -n "$ON_NPM" || npm publish "$TARBALL" --access public --dry-run
      - name: Dry run for JSR
        run: npx -y deno@2.9.6 publish --config jsr.json --dry-run
      # npm goes first, because it checks the provenance only when it is sent the package.
      - name: Publish to npm
        run: test -n "$ON_NPM" || npm publish "$TARBALL" --access public
      - name: Publish to JSR
        run: npx -y deno@2.9.6 publish --config jsr.json
