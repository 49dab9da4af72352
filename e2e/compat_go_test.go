package e2e

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

// addGoAPI reads the compiler's export data of each package that another module can import.
func (f facts) addGoAPI(t *testing.T, dir string) {
	t.Helper()
	var public []string
	exportData := map[string]string{}
	for line := range strings.Lines(goList(t, dir, raceFlag(), "-deps", "-export", "-f", "{{.Name}} {{.ImportPath}} {{.Export}}", "./...")) {
		name, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		path, file, _ := strings.Cut(rest, " ")
		exportData[path] = file
		if strings.HasPrefix(path, module) && name != "main" && !strings.Contains(path+"/", "/internal/") {
			public = append(public, path)
		}
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exportData[path]) })
	for _, path := range public {
		pkg, err := packages.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		f.addPackage(pkg)
	}
}

func (f facts) addPackage(pkg *types.Package) {
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		prefix := "go " + strings.TrimPrefix(pkg.Path(), module) + "." + name
		switch object := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			f.add("%s const %s = %s", prefix, typeText(object.Type()), object.Val().ExactString())
		case *types.Var:
			f.add("%s var %s", prefix, typeText(object.Type()))
		case *types.Func:
			f.add("%s %s", prefix, typeText(object.Type()))
		case *types.TypeName:
			f.addType(prefix, object.Type())
		}
	}
}

func (f facts) addType(prefix string, named types.Type) {
	switch underlying := named.Underlying().(type) {
	case *types.Struct:
		f.add("%s struct", prefix)
		f.addFields(prefix, underlying)
	case *types.Interface:
		// A new method breaks every implementation, so the whole list is one fact.
		var methods []string
		for method := range underlying.Methods() {
			methods = append(methods, method.Name())
		}
		f.add("%s interface of %s", prefix, strings.Join(methods, ", "))
	default:
		f.add("%s type %s", prefix, typeText(underlying))
	}
	for receiver, t := range map[string]types.Type{"value": named, "pointer": types.NewPointer(named)} {
		for method := range types.NewMethodSet(t).Methods() {
			if method.Obj().Exported() {
				f.add("%s.%s on a %s %s", prefix, method.Obj().Name(), receiver, typeText(method.Type()))
			}
		}
	}
}

func (f facts) addFields(prefix string, fields *types.Struct) {
	for i := range fields.NumFields() {
		field := fields.Field(i)
		if promoted, ok := field.Type().Underlying().(*types.Struct); ok && field.Embedded() {
			f.addFields(prefix, promoted)
		}
		if !field.Exported() {
			continue
		}
		text := typeText(field.Type())
		for _, key := range []string{"json", "envconfig", "default"} {
			if value, ok := reflect.StructTag(fields.Tag(i)).Lookup(key); ok {
				text += fmt.Sprintf(" %s:%q", key, value)
			}
		}
		f.add("%s.%s field %s", prefix, field.Name(), text)
	}
}

// parameterName matches the name before the type of a parameter or a result.
var parameterName = regexp.MustCompile(`(\(|, )(\w+) `)

// typeText leaves out the names of parameters, on which no caller depends.
func typeText(t types.Type) string {
	text := types.TypeString(t, func(pkg *types.Package) string { return strings.TrimPrefix(pkg.Path(), module) })
	return parameterName.ReplaceAllStringFunc(text, func(match string) string {
		if parts := parameterName.FindStringSubmatch(match); parts[2] != "chan" {
			return parts[1]
		}
		return match
	})
}

func TestCompatibilityCoversTheGoAPI(t *testing.T) {
	t.Parallel()
	const sample = `package sample
		const Subject = "a.b"
		var ErrGone error
		type Payload interface{ Kind() string }
		type Node struct{ Address string "json:\"upstream\""; hidden int }
		func (n Node) Port() int { return 0 }
		func New(address string, each func(node Node)) (err error) { return }`
	checkEdits(t, sample, func(f facts, code string) {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "sample.go", code, 0)
		if err != nil {
			t.Fatal(err)
		}
		pkg, err := new(types.Config).Check("sample", files, []*ast.File{file}, nil)
		if err != nil {
			t.Fatal(err)
		}
		f.addPackage(pkg)
	}, []edit{
		{`"a.b"`, `"a.c"`, true},
		{"ErrGone", "errGone", true},
		{"Kind() string", "Kind() string; Size() int", true},
		{"Kind() string", "Kind() int", true},
		{"Address string", "Address []byte", true},
		{"upstream", "address", true},
		{"(n Node)", "(n *Node)", true},
		{"address string,", "address string, port int,", true},
		{"address string, each func(node Node)", "host string, visit func(Node)", false},
		{"hidden int", "Weight int", false},
		{"var ErrGone", "func (Node) Host() {}; var ErrGone", false},
	})
}
