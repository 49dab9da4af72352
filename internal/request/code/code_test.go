package code

import "testing"

func TestAnswersOfTheFirstReleaseAreUnderstood(t *testing.T) {
	t.Parallel()
	for code, sent := range map[Code]string{
		DefinitionIgnored: "the request's service definition differs from the stored one, which stays",
		UnknownRoute:      "there is no such route; /schemas/openapi.yaml lists those there are",
	} {
		if !code.In("another message", sent) || code.In("another message") {
			t.Errorf("%q is not told from another message", sent)
		}
	}
}
