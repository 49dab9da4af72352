package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/intake"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// draft is a request as apply and plan take it: in a file, or as flags.
type draft struct {
	*console
	file, id, service      string
	paths, groups, domains []string
	add, remove            []string
	only                   bool
}

var simpleFlags = []string{"service", "path", "group", "domain", "upstream", "remove", "only"}

func (c *console) newDraft(command *cobra.Command) *draft {
	d, flags := &draft{console: c}, command.Flags()
	flags.SortFlags = false
	flags.StringVarP(&d.file, "file", "f", "", "a `FILE` with the request in JSON or YAML, or - for standard input")
	flags.StringVar(&d.id, "id", "", "the request's `ID`, which makes it safe to repeat; by default the file's, or a new one")
	flags.StringVar(&d.service, "service", "", "the `SERVICE` to create or change, in place of a file")
	flags.StringArrayVar(&d.paths, "path", nil, "a `PATH` prefix that reaches it; repeat for more")
	flags.StringSliceVar(&d.groups, "group", nil, "the `GROUPS` of load balancers that serve it (default for a new service: default)")
	flags.StringSliceVar(&d.domains, "domain", nil, "the `DOMAINS` that it answers on; '' for any")
	flags.StringSliceVar(&d.add, "upstream", nil, "`ADDRESSES` to add, as host:port")
	flags.StringSliceVar(&d.remove, "remove", nil, "`ADDRESSES` to remove")
	flags.BoolVar(&d.only, "only", false, "remove every upstream that --upstream does not name")
	command.Args = cobra.MaximumNArgs(1)
	_ = command.RegisterFlagCompletionFunc("service", c.completeServices)
	return d
}

// request returns the request, and whether its id is the user's own.
func (d *draft) request(cmd *cobra.Command, args []string) (request lbr.Request, ownID bool, err error) {
	flagged := slices.IndexFunc(simpleFlags, cmd.Flags().Changed)
	if d.file != "" {
		args = append(args, d.file)
	}
	madeUp := newID("apply")
	switch {
	case len(args) > 1:
		err = errors.New("give one file, with or without --file")
	case len(args) == 1 && flagged >= 0:
		err = fmt.Errorf("--%s cannot go with a file; put it in the file", simpleFlags[flagged])
	case len(args) == 1:
		request, err = ReadRequest(cmd, args[0], madeUp)
	case d.service == "":
		err = fmt.Errorf("name a file, - for standard input, or a --service; `%s --help` has examples", cmd.CommandPath())
	default:
		request, err = d.fromFlags(cmd.Context(), cmd.Flags().Changed("domain"))
	}
	if err != nil {
		return request, false, err
	}
	request.ID = cmp.Or(d.id, request.ID, madeUp)
	return request, request.ID != madeUp, check(request)
}

// fromFlags starts from the stored definition, since a request replaces all of it.
func (d *draft) fromFlags(ctx context.Context, setDomains bool) (request lbr.Request, err error) {
	if d.only && (len(d.add) == 0 || len(d.remove) > 0) {
		return request, errors.New("--only needs --upstream, and cannot go with --remove")
	}
	state, err := d.api.service(ctx, d.service)
	switch {
	case isAbsent(err) && len(d.paths) == 0:
		return request, fmt.Errorf("there is no service %q yet, so it needs a --path, such as --path /%[1]s", d.service)
	case isAbsent(err):
		state.Service = lbr.Service{ID: d.service, Groups: []string{"default"}}
	case err != nil:
		return request, err
	}
	request.Service = state.Service
	if len(d.paths) > 0 {
		request.Service.BasePath, request.Service.AdditionalPaths = d.paths[0], d.paths[1:]
	}
	if len(d.groups) > 0 {
		request.Service.Groups = d.groups
	}
	if setDomains {
		request.Service.Domains = d.domains
	}
	// Without this, a definition that changes just now would be put back.
	request.UpstreamUpdateOnly = len(d.paths) == 0 && len(d.groups) == 0 && !setDomains

	if request.RemoveUpstreams, err = served(state, d.remove); err != nil {
		return request, err
	}
	if request.AddUpstreams = asServed(state, d.add); d.only {
		request.AddUpstreams, request.ReplaceUpstreams = nil, request.AddUpstreams
	}
	if request.OnlyRemoves() && !request.UpstreamUpdateOnly {
		return request, errors.New("a request that only removes upstreams leaves the definition as it is; change that in a command of its own")
	}
	return request, nil
}

// check refuses what the API would, so that a slip leaves no request in the history.
func check(request lbr.Request) error {
	if err := intake.CheckID(request.ID); err != nil {
		return fmt.Errorf("the request's id %w", err)
	}
	reading, err := intake.Reread(request)
	if err == nil && reading.Refusal != nil {
		err = errors.New(reading.Refusal.Reason)
	}
	return err
}
