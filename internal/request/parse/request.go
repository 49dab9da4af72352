package parse

import (
	"fmt"
	"strings"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// revert is an action that Baragon has and refuses.
const revert lbr.Action = "REVERT"

func readRequest(id string, top *object) Parsed {
	request := lbr.Request{
		ID:                   id,
		Action:               readAction(top.field("action")),
		AddUpstreams:         readUpstreams(top.field("addUpstreams")),
		RemoveUpstreams:      readRemovals(top.field("removeUpstreams")),
		ReplaceUpstreams:     readUpstreams(top.field("replaceUpstreams")),
		DrainHost:            readHost(top.field("drainHost")),
		UndrainHost:          readHost(top.field("undrainHost")),
		Force:                top.field("force").flag(),
		NoRollout:            top.field("noRollout").flag(),
		NoValidate:           top.field("noValidate").flag(),
		NoReload:             top.field("noReload").flag(),
		UpstreamUpdateOnly:   top.field("upstreamUpdateOnly").flag(),
		NoDuplicateUpstreams: top.field("noDuplicateUpstreams").flag(),
		PurgeCache:           top.field("purgeCache").flag(),
	}
	// This keeps a worker of the first release from storing the definition.
	request.UpstreamUpdateOnly = request.UpstreamUpdateOnly || namesHost(&request)
	service := top.field("loadBalancerService")
	definition := service.object()
	serviceID := readServiceID(definition)
	if replaced := top.field("replaceServiceId"); replaced.text() != "" {
		if id := replaced.id(); id != serviceID && request.Action == lbr.Update {
			request.ReplaceServiceID = id
		}
	}
	refuseMisspelledList(top)

	doc := top.doc
	faults := doc.faults
	request.Service = readDefinition(serviceID, definition)
	if !usesDefinition(&request) || service.kind() != '{' {
		// The definition will not be used, so its faults are ignored.
		doc.faults = faults
	}
	top.warnOfUnknown()
	parsed := Parsed{Request: request, Refusal: validate(&request, doc.faults), Warnings: truncateList(doc.warnings, "more were ignored")}
	if parsed.Refusal == nil && len(doc.faults) > 0 {
		parsed.WaivedDigest = digest(&request, doc.faults)
	}
	return parsed
}

func namesHost(request *lbr.Request) bool {
	return request.DrainHost != "" || request.UndrainHost != ""
}

func usesDefinition(request *lbr.Request) bool {
	return request.Action == lbr.Update && !request.OnlyRemoves() && !namesHost(request)
}

func readHost(v value) string {
	host := strings.TrimSpace(v.text())
	if err := hostport.CheckHost(host); err != nil && host != "" {
		v.refuse("is " + quote(host) + ", and " + err.Error())
	}
	return host
}

func readAction(v value) lbr.Action {
	switch action := lbr.Action(strings.ToUpper(strings.TrimSpace(v.text()))); action {
	case "":
		return lbr.Update
	case lbr.Update, lbr.Delete, lbr.Reload, revert:
		return action
	default:
		v.refuse("is " + quote(v.text()) + ", and must be UPDATE, DELETE or RELOAD")
		return action
	}
}

// refuseMisspelledList prevents a SUCCESS that removed nothing because a list's name was mistyped.
func refuseMisspelledList(top *object) {
	if top.has("addUpstreams") && top.has("removeUpstreams") {
		return
	}
	for _, field := range top.unknown() {
		if field.kind() == '[' {
			field.refuse("is not a field; the lists are addUpstreams, removeUpstreams and replaceUpstreams")
		}
	}
}

func validate(request *lbr.Request, faults []fault) *Refusal {
	switch broken := unwaived(faults); {
	case len(broken) > 0:
		list := strings.Join(truncateList(lists.Map(broken, fault.String), "more are broken"), "; ")
		refusal := refuse(request, lbr.PhaseInvalid, "its content: "+list, faults)
		refusal.Faults = list
		return refusal
	case request.Action == revert:
		return refuse(request, lbr.PhaseReverted, "its action: REVERT is only for Ballast's own use", faults)
	case request.Action == lbr.Reload && request.NoReload:
		return refuse(request, lbr.PhaseReverted, "its flags: a RELOAD cannot have noReload", faults)
	case len(request.ReplaceUpstreams) > 0 && len(request.AddUpstreams)+len(request.RemoveUpstreams) > 0:
		return refuse(request, lbr.PhaseReverted, "its lists: replaceUpstreams cannot go with addUpstreams or removeUpstreams", faults)
	case namesHost(request) && !onlyNamesHost(request):
		return refuse(request, lbr.PhaseInvalid, "its content: drainHost and undrainHost each need an UPDATE that does nothing else", faults)
	default:
		return nil
	}
}

func onlyNamesHost(r *lbr.Request) bool {
	upstreams := len(r.AddUpstreams) + len(r.RemoveUpstreams) + len(r.ReplaceUpstreams)
	return r.Action == lbr.Update && upstreams == 0 && r.ReplaceServiceID == "" && (r.DrainHost == "" || r.UndrainHost == "")
}

func refuse(request *lbr.Request, phase lbr.Phase, cause string, faults []fault) *Refusal {
	return &Refusal{Phase: phase, Reason: "Invalid request due to " + cause, Digest: digest(request, faults)}
}

func truncateList(texts []string, rest string) []string {
	const most = 5
	if len(texts) <= most {
		return texts
	}
	return append(texts[:most:most], fmt.Sprintf("%d %s", len(texts)-most, rest))
}
