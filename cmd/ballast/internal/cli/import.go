package cli

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/textfile"
	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func (c *console) importCommand() *cobra.Command {
	var run importer
	command := &cobra.Command{
		Use:   "import URL|FILE|-",
		Short: "Bring Baragon's state or a backup into a running Ballast",
		Long: "Bring Baragon's state or a backup into a running Ballast, from a URL, a file or standard input.\n" +
			"It is safe to repeat, deletes no service, and exits 0 only if Ballast then has everything.",
		Example: "  ballast import http://baragon.example.com:8080/baragon/v2/state\n  ballast import backup.json",
		Args:    cobra.ExactArgs(1),
		RunE: c.run(func(cmd *cobra.Command, args []string) error {
			run.console = c
			return run.run(cmd, args)
		}),
	}
	command.Flags().BoolVar(&run.overwrite, "overwrite", false, "replace what Ballast has in another form")
	command.Flags().DurationVar(&run.timeout, "timeout", 5*time.Minute, "how long one service may take, through any outage, before the import stops")
	return command
}

// importer is one run of import.
type importer struct {
	*console
	overwrite bool
	timeout   time.Duration

	// tried counts the changes that have succeeded or failed.
	tried atomic.Int64
}

func (im *importer) run(cmd *cobra.Command, args []string) error {
	if im.timeout <= 0 {
		return errors.New("--timeout must be above zero")
	}
	source, err := im.readSource(cmd, args[0])
	if err != nil {
		return err
	}
	im.stderr.say("read " + contents(source.Backup))
	im.stderr.warn(source.Warnings...)
	target, err := im.readTarget(cmd.Context(), source.Groups())
	if err != nil {
		return err
	}
	plan := backup.NewPlan(source, target, im.overwrite, "import-"+rand.Text())

	changes := slices.Concat(plan.Stages[:]...)
	stop := showProgress(cmd.ErrOrStderr(), func() string { return fmt.Sprintf("tried %d of %d", im.tried.Load(), len(changes)) })
	results := im.applyPlan(cmd.Context(), plan)
	stop()

	failures, imported := plan.Failures, 0
	for i, result := range results {
		for _, warning := range result.warnings {
			im.stderr.warn(changes[i].Subject + ": " + warning)
		}
		if result.err != nil {
			failures = append(failures, backup.Failure{Subject: changes[i].Subject, Reason: result.err.Error()})
		} else {
			imported++
		}
	}
	for _, failure := range failures {
		im.stderr.say("not done: " + failure.Subject + ": " + failure.Reason)
	}
	summary := fmt.Sprintf("%d imported, %d already there, %d not done", imported, plan.Equal, len(failures))
	if len(failures) > 0 {
		return errors.New(summary)
	}
	im.stderr.say(summary)
	return nil
}

func (im *importer) readSource(cmd *cobra.Command, name string) (source backup.Source, err error) {
	var data []byte
	switch {
	case name == "-":
		data, err = readUntilDone(cmd.Context(), cmd.InOrStdin(), limit.ImportBytes)
		name = standardInput
	case isURL(name):
		// Ballast's key must not be sent to this URL.
		stop := showProgress(cmd.ErrOrStderr(), im.api.progress)
		data, _, err = im.api.readAll(cmd.Context(), httpCall{method: http.MethodGet, target: name, accept: jsonType})
		stop()
		name = "the URL's answer"
	default:
		data, err = textfile.Read(name, limit.ImportBytes)
	}
	if err != nil {
		return source, err
	}
	if source, err = backup.Read(data); err != nil {
		return source, fmt.Errorf("%s: %w", name, err)
	}
	return source, nil
}

const standardInput = "standard input"

// readUntilDone lets Ctrl-C end a read from a terminal.
func readUntilDone(ctx context.Context, from io.Reader, most int64) ([]byte, error) {
	reader, writer := io.Pipe()
	defer reader.Close()
	defer context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })()
	go func() {
		_, err := io.Copy(writer, from)
		writer.CloseWithError(err)
	}()
	return textfile.ReadFrom(standardInput, reader, most)
}

// readTarget asks what Ballast has, and which of the groups have a live agent.
func (im *importer) readTarget(ctx context.Context, groups []string) (target backup.Target, err error) {
	if target.Backup, _, err = im.api.backup(ctx); err != nil {
		return target, err
	}
	for _, group := range groups {
		agents, err := get[[]struct{}](ctx, im.api, "/load-balancer/"+backup.Segment(group)+"/agents")
		if err != nil {
			return target, err
		}
		if len(agents) > 0 {
			target.LiveGroups = append(target.LiveGroups, group)
		}
	}
	return target, nil
}

type changeResult struct {
	warnings []string
	err      error
}

var errStopped = errors.New("the import stopped before its turn")

// applyPlan returns a result for each change, in order. One that times out stops the
// rest, which would each wait as long.
func (im *importer) applyPlan(ctx context.Context, plan backup.Plan) (all []changeResult) {
	var stalled atomic.Bool
	for _, stage := range plan.Stages {
		results := make([]changeResult, len(stage))
		var changes errgroup.Group
		changes.SetLimit(parallelCalls)
		for i, change := range stage {
			changes.Go(func() error {
				results[i].err = errStopped
				if ctx.Err() != nil || stalled.Load() {
					return nil
				}
				ctx, cancel := context.WithTimeoutCause(ctx, im.timeout, fmt.Errorf("no end within %v", im.timeout))
				defer cancel()
				results[i] = im.apply(ctx, change)
				if ctx.Err() != nil {
					stalled.Store(true)
				}
				im.tried.Add(1)
				return nil
			})
		}
		_ = changes.Wait()
		all = append(all, results...)
	}
	return all
}

func (im *importer) apply(ctx context.Context, change backup.Change) (result changeResult) {
	for _, call := range change.Calls {
		response, err := im.callUntilFinal(ctx, call)
		if err == nil && call.Queued && response.State != lbr.Success {
			err = fmt.Errorf("%s: %s", response.State, response.Message)
		}
		if err != nil {
			return changeResult{result.warnings, err}
		}
		result.warnings = append(result.warnings, response.Warnings...)
	}
	return result
}

// callUntilFinal repeats a call until it is refused or has its final answer.
func (im *importer) callUntilFinal(ctx context.Context, call backup.Call) (lbr.Response, error) {
	// Many calls run at once, and repeating them all at a fixed rate would keep an overloaded ingest from answering any.
	delays := backoff.New(250*time.Millisecond, 10*time.Second)
	if call.Queued {
		call.Path += "?wait=" + min(10*time.Second, im.timeout/2).String()
	}
	latest := "no answer"
	for {
		var response lbr.Response
		answer, _, err := im.api.call(ctx, http.MethodPost, call.Path, call.Body)
		if err == nil && call.Queued {
			err = json.Unmarshal(answer, &response)
		}
		status, answered := errors.AsType[statusError](err)
		switch {
		case err == nil && (!call.Queued || response.State.Final()), answered && status.code < http.StatusInternalServerError:
			return response, err
		case err == nil:
			delays.Reset()
			latest = fmt.Sprintf("request %s is %s: %s", response.RequestID, response.State, response.Message)
		case ctx.Err() == nil:
			latest = err.Error()
		}
		if delays.Wait(ctx) != nil {
			return lbr.Response{}, fmt.Errorf("%w, so it may yet take effect; %s", context.Cause(ctx), latest)
		}
	}
}
