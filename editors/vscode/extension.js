const { window, workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = async (context) => {
  const command = workspace.getConfiguration("schisto").get("path");
  const watcher = workspace.createFileSystemWatcher("**/*.{schisto,csv,tsv,txt,xlsx}");
  context.subscriptions.push(watcher);
  client = new LanguageClient(
    "schisto",
    "Schisto",
    { command, args: ["lsp"] },
    {
      documentSelector: ["file", "untitled"].map((scheme) => ({ scheme, language: "schisto" })),
      synchronize: { fileEvents: watcher },
    },
  );
  try {
    await client.start();
  } catch {
    window.showErrorMessage(`Cannot start "${command} lsp". Install schisto with its lsp extra, or set schisto.path.`);
  }
};

exports.deactivate = () => (client?.isRunning() ? client.stop() : undefined);
