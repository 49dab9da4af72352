package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/migrate"
)

func (c *console) exportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "export [FILE]",
		Short: "Write a backup of a running Ballast",
		Long: "Write a backup of a running Ballast's services, aliases and target counts, to FILE or to standard output.\n" +
			"FILE is replaced only by a whole backup.",
		Example: "  ballast export backup.json",
		Args:    cobra.MaximumNArgs(1),
		RunE:    c.run(c.export),
	}
}

func (c *console) export(cmd *cobra.Command, args []string) error {
	stop := showProgress(cmd.ErrOrStderr(), c.api.progress)
	backup, data, err := c.api.backup(cmd.Context())
	if stop(); err != nil {
		return err
	}
	var text bytes.Buffer
	if err := json.Indent(&text, data, "", "  "); err != nil {
		return err
	}
	if len(args) == 0 || args[0] == "-" {
		_, err = text.WriteTo(cmd.OutOrStdout())
	} else if err = checkNotEmptied(args[0], backup); err == nil {
		err = replaceFile(args[0], text.Bytes())
	}
	if err == nil {
		cmd.PrintErrf("exported %s\n", contents(backup))
	}
	return err
}

// backup returns what Ballast has, and its JSON.
func (r *remote) backup(ctx context.Context) (migrate.Backup, []byte, error) {
	data, _, err := r.call(ctx, http.MethodGet, "/backup", nil)
	if err != nil {
		return migrate.Backup{}, nil, err
	}
	backup, err := migrate.Decode(data)
	if err != nil {
		return backup, nil, fmt.Errorf("the answer from BALLAST_URL: %w", err)
	}
	return backup, data, nil
}

func contents(backup migrate.Backup) string {
	return fmt.Sprintf("services: %d, aliases: %d, target counts: %d", len(backup.Services), len(backup.Aliases), len(backup.TargetCounts))
}

// checkNotEmptied keeps a scheduled export from wiping out the backup just when the store has been lost.
func checkNotEmptied(path string, backup migrate.Backup) error {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && len(backup.Services) == 0 {
		data, _ := os.ReadFile(path)
		if older, _ := migrate.Read(data); len(older.Services) > 0 {
			return fmt.Errorf("there are no services to export, and %s has %d; remove it if it is no longer wanted", path, len(older.Services))
		}
	}
	return nil
}

// replaceFile leaves the old file or the whole new one, whatever happens.
func replaceFile(path string, data []byte) error {
	// A device or a pipe must be written to, never replaced.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return os.WriteFile(path, data, 0o600)
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := renameio.WriteFile(path, data, 0o600, renameio.WithTempDir(filepath.Dir(path))); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return nil
}
