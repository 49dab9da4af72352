package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// draft is a request as apply and plan take it: in a file, or as flags.
type draft struct {
	*console
	id, service            string
	paths, groups, domains []string
	add, remove            []string
	only                   bool
}

var simpleFlags = []string{"service", "path", "group", "domain", "upstream", "remove", "only"}

func (c *console) newDraft(command *cobra.Command) *draft {
	d, flags := &draft{console: c}, command.Flags()
	flags.SortFlags = false
	flags.StringVar(&d.id, "id", "", "the request's `ID`, which makes it safe to repeat; by default the file's, or a new one")
	flags.StringVar(&d.service, "service", "", "the `SERVICE` to create or change, in place of a file")
	flags.StringArrayVar(&d.paths, "path", nil, "a `PATH` prefix that reaches it; repeat for more")
	flags.StringArrayVar(&d.groups, "group", nil, "the `GROUPS` of load balancers that serve it (default for a new service: default)")
	flags.StringArrayVar(&d.domains, "domain", nil, "the `DOMAINS` that it answers on; '' for any")
	flags.StringArrayVar(&d.add, "upstream", nil, "`ADDRESSES` to add, as host:port")
	flags.StringArrayVar(&d.remove, "remove", nil, "`ADDRESSES` to remove")
	flags.BoolVar(&d.only, "only", false, "remove every upstream that --upstream does not name")
	command.Args = cobra.MaximumNArgs(1)
	_ = command.RegisterFlagCompletionFunc("service", c.completeServices)
	return d
}

// order returns the request and, if its id has been used, where that earlier one stands.
func (d *draft) order(cmd *cobra.Command, args []string) (o order, earlier lbr.Response, err error) {
	flagged := slices.IndexFunc(simpleFlags, cmd.Flags().Changed)
	madeUp := newID("apply")
	switch {
	case len(args) == 1 && flagged >= 0:
		err = fmt.Errorf("--%s cannot go with a file; put it in the file", simpleFlags[flagged])
	case len(args) == 1:
		o.Request, err = ReadRequest(cmd, args[0], madeUp)
	case d.service == "":
		err = fmt.Errorf("name a file, - for standard input, or a --service; `%s --help` has examples", cmd.CommandPath())
	}
	id := cmp.Or(d.id, o.ID, madeUp)
	if bad := parse.CheckID(id); err == nil && bad != nil {
		err = fmt.Errorf("the request's id %w", bad)
	}
	if err == nil && id != madeUp {
		earlier, err = d.api.request(cmd.Context(), id)
		if isAbsent(err) {
			err = nil
		}
	}
	if err == nil && len(args) == 0 {
		o, err = d.fromFlags(cmd.Context(), earlier.Request)
	}
	o.ID = id
	if err == nil {
		err = check(o.Request)
	}
	return o, earlier, err
}

// base returns the state that the flags change. For a repeat, that is as the earlier request found it.
func (d *draft) base(ctx context.Context, earlier *lbr.Request) (state lbr.ServiceState, tag plan.Condition, err error) {
	if earlier != nil && earlier.Service.ID == d.service {
		return lbr.ServiceState{Service: earlier.Service, Upstreams: slices.Concat(earlier.AddUpstreams, earlier.RemoveUpstreams, earlier.ReplaceUpstreams)}, "", nil
	}
	state, tag, err = d.api.taggedService(ctx, d.service)
	switch {
	case isAbsent(err) && len(d.paths) == 0:
		err = fmt.Errorf("there is no service %q yet, so it needs a --path, such as --path /%[1]s", d.service)
	case isAbsent(err):
		state.Service, err = lbr.Service{ID: d.service, Groups: []string{"default"}}, nil
	}
	return state, tag, err
}

// fromFlags starts from the stored definition, since a request replaces all of it.
func (d *draft) fromFlags(ctx context.Context, earlier *lbr.Request) (o order, err error) {
	if d.only && (len(d.add) == 0 || len(d.remove) > 0) {
		return o, errors.New("--only needs --upstream, and cannot go with --remove")
	}
	state, tag, err := d.base(ctx, earlier)
	if err != nil {
		return o, err
	}
	o.Service, o.provided = state.Service, tag
	if len(d.paths) > 0 {
		o.Service.BasePath, o.Service.AdditionalPaths = d.paths[0], d.paths[1:]
	}
	if len(d.groups) > 0 {
		o.Service.Groups = items(d.groups)
	}
	if len(d.domains) > 0 {
		o.Service.Domains = slices.DeleteFunc(items(d.domains), func(domain string) bool { return domain == "" })
	}
	if len(d.paths)+len(d.groups)+len(d.domains) == 0 {
		o.UpstreamUpdateOnly, o.provided = true, plan.Exists
	}

	if o.RemoveUpstreams, err = served(state, items(d.remove)); err != nil {
		return o, err
	}
	o.AddUpstreams = asServed(state, items(d.add))
	if d.only {
		o.AddUpstreams, o.ReplaceUpstreams = nil, o.AddUpstreams
	}
	if o.OnlyRemoves() && !o.UpstreamUpdateOnly {
		return o, errors.New("a request that only removes upstreams leaves the definition as it is; change that in a command of its own")
	}
	return o, nil
}

// items splits a repeated flag's values at commas. Unlike pflag, it keeps an empty item, for the checks to refuse.
func items(values []string) (all []string) {
	for _, value := range values {
		all = append(all, strings.Split(value, ",")...)
	}
	return all
}

// check refuses what the API would, so that a slip leaves no request in the history.
func check(request lbr.Request) error {
	parsed, err := parse.Validate(request)
	if err == nil && parsed.Refusal != nil {
		err = errors.New(parsed.Refusal.Reason)
	}
	return err
}
