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

	"github.com/ballast-lb/ballast/internal/request/backup"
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
	exported, data, err := c.api.backup(cmd.Context())
	stop()
	if err != nil {
		return err
	}
	var text bytes.Buffer
	if err := json.Indent(&text, data, "", "  "); err != nil {
		return err
	}
	if len(args) == 0 || args[0] == "-" {
		_, err = text.WriteTo(cmd.OutOrStdout())
	} else if err = checkNotEmptied(args[0], exported); err == nil {
		err = replaceFile(args[0], text.Bytes())
	}
	if err == nil {
		cmd.PrintErrf("exported %s\n", contents(exported))
	}
	return err
}

// backup returns what Ballast has, and its JSON.
func (r *apiClient) backup(ctx context.Context) (backup.Backup, []byte, error) {
	data, _, err := r.call(ctx, http.MethodGet, "/backup", nil)
	if err != nil {
		return backup.Backup{}, nil, err
	}
	b, err := backup.Decode(data)
	if err != nil {
		return b, nil, fmt.Errorf("the answer from BALLAST_URL: %w", err)
	}
	return b, data, nil
}

func contents(b backup.Backup) string {
	return fmt.Sprintf("services: %d, aliases: %d, target counts: %d", len(b.Services), len(b.Aliases), len(b.TargetCounts))
}

// checkNotEmptied stops a scheduled export from overwriting a backup with an empty one after the store is lost.
func checkNotEmptied(path string, b backup.Backup) error {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && len(b.Services) == 0 {
		data, _ := os.ReadFile(path)
		if older, _ := backup.Read(data); len(older.Services) > 0 {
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
